"""Sending the kind, which may hold a user's code, to workers. It never goes through a file."""

import pickle
from typing import NamedTuple

from hazegen.degradations.kind import Kind
from hazegen.errors import InputError


class Parcel(NamedTuple):
    """Pickled by hand, so that a failure at either end can be explained."""

    data: bytes
    description: str | None

    def open(self) -> Kind:
        try:
            return pickle.loads(self.data)
        except Exception as error:
            raise InputError(
                f"The degradation {self.description} cannot reach the workers, which fail to load "
                f"it: {error}. Put it in a module that every worker can import."
            ) from None


def pack(kind: Kind, *, for_dask: bool) -> Parcel:
    dumps = pickle.dumps
    if for_dask:
        from cloudpickle import dumps  # type: ignore[no-redef]
    try:
        return Parcel(dumps(kind), kind.recipe.custom)
    except Exception as error:
        raise InputError(
            f"The degradation {kind.recipe.custom} cannot reach the workers, as it cannot be "
            f"pickled: {error}. Define it at the top level of a module, or use workers=1."
        ) from None
