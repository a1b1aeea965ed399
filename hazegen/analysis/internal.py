"""What other packages of hazegen use of this one, beyond its public names."""

from ._water._chain import Chain
from ._water._edges import trace
from ._water._regions import strips
from ._water._search import WaterMap, find_water

__all__ = ["Chain", "WaterMap", "find_water", "strips", "trace"]
