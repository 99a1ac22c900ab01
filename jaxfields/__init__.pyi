from .io.read import Measurement as Measurement
from .io.read import read as read

__version__: str
