"""Chain files. Nothing in a file is evaluated or unpickled."""
