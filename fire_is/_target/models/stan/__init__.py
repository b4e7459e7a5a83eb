"""Stan programs: building one against our own server, running that, and its adapter."""
