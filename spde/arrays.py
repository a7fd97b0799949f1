"""Array type names."""

import numpy as np
from numpy.typing import NDArray

# Always 64 bits a part. NumPy's annotations often lose that, so these do not insist on it.
Floats = NDArray[np.floating]
Complexes = NDArray[np.complexfloating]
Integers = NDArray[np.int64]
