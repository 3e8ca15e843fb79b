* With ngspice's own defaults for all that is not named.
.model n nmos level=8 version=3.3.0 vth0=0.5 u0=420 tox=8n
.model p pmos level=8 version=3.3.0 vth0=-0.55 u0=140 tox=8n
