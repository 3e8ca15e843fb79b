.model n nmos level=1 vto=0.5 kp=170u lambda=0.03 tox=8n
.model p pmos level=1 vto=-0.55 kp=55u lambda=0.04 tox=8n
