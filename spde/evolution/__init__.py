"""The derivative in time. `interface.py` says what is asked of one, and each kind is one file.

To add a kind, subclass `Evolution` in a new file and import it here.
"""

from tfspde.spde.evolution.diffusion import Diffusion
from tfspde.spde.evolution.interface import Evolution
from tfspde.spde.evolution.memory import Memory
from tfspde.spde.evolution.superdiffusion import Superdiffusion
from tfspde.spde.evolution.wave import VELOCITY, Wave

__all__ = ["VELOCITY", "Diffusion", "Evolution", "Memory", "Superdiffusion", "Wave"]
