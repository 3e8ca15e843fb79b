"""`python -m mfbo`."""

from mfbo.cli.main import main

raise SystemExit(main())
