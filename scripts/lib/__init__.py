"""The code behind the scripts beside this folder."""
