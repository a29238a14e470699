"""Names the assumptions of Minois and others (2017). Settings use them, so this module imports no library."""

from typing import Literal

Shared = Literal["S1", "S2(g)", "S2(s)"]
Unshared = Literal["U1(g)", "U1(u)", "U2", "U3(L)", "U3(M)", "U3(H)"]
