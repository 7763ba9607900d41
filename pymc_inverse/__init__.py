__version__ = "0.1.0"
from .prior import *
from .problem import InverseProblem
from .emulator.kriging import Kriging
from .design.lhd import maximin_lhd
