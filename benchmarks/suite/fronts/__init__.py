"""Problems with several objectives, and the tools that seek their fronts."""
