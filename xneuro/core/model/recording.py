"""What a format says that a recording holds."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from xneuro.core.model.readers import Reader
from xneuro.core.model.scaling import Scale
from xneuro.core.time.clock import Clock


@dataclass(frozen=True)
class Field:
    """A variable that is read when asked for."""

    dims: tuple[str, ...]
    reader: Reader
    scale: Scale | None = None
    """With a scale the values are floating point; without, they are as the reader gives them."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    dtype: DTypeLike | None = None
    """The default type of scaled values, if it is not the narrowest that loses nothing."""


@dataclass(init=False, eq=False)
class Values:
    """A variable that has been read already, such as the names of the channels."""

    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: Mapping[str, Any]

    def __init__(
        self, dims: str | Sequence[str], values: ArrayLike, attrs: Mapping[str, Any] | None = None
    ) -> None:
        if isinstance(dims, str):
            dims = [dims]
        self.dims = tuple(dims)
        self.values = np.asarray(values)
        self.attrs = dict(attrs or {})


@dataclass(frozen=True, eq=False)
class XarrayField:
    """A variable that another xarray backend has opened, and that it reads when asked for."""

    dims: tuple[str, ...]
    lazy_array: Any
    attrs: Mapping[str, Any]
    chunks: tuple[int, ...]
    """The shape of the pieces in which it is stored."""


Variable = Field | Values | XarrayField


def in_memory(variable: Variable) -> Values:
    """A variable that is known to have been read already, such as a column of events."""
    if not isinstance(variable, Values):
        raise TypeError("This variable is read lazily, so its values are not in memory.")
    return variable


@dataclass
class Contents:
    """One group, before the user's options are applied. `kinds` builds the usual ones."""

    variables: dict[str, Variable] = field(default_factory=dict)
    coords: dict[str, Variable] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    clock: Clock | None = None
    """The coordinate of the `time` dimension."""
    time_attrs: Mapping[str, Any] | None = None
    indexed: Sequence[str] = ()
    """Further coordinates to index. That keeps them out of dask, as `groupby` needs."""
    recorded_seconds: float | None = None
    """For spikes and events: how long the recording ran from time 0, if the format states it."""
    unit_advice: str | None = None
    """How a user can state a unit that the file lacks. It ends the warning about `units=`."""


@dataclass(frozen=True)
class Group:
    """A group that is known to exist. Nothing is read for it until `describe` is called."""

    describe: Callable[[], Contents]
    channels: Sequence[str] = ()
    """Its channels' names, so that `channels=` can find it."""
    listed: bool = True
    """If false, it opens by name but is left out of the tree."""
    of_channels: Callable[[Sequence[str]], Contents] | None = None
    """Describes it with only some channels, where these pick rows and not columns."""


@dataclass(frozen=True)
class Family:
    """Groups whose names, or whose existence, take reading to learn.

    It is expanded only if a wanted name begins with its own: `time_domain` for `time_domain_2`,
    a block's name for `<block>/<store>`. `expand` gives full names, or none at all.
    """

    expand: Callable[[], Mapping[str, "Group | Family"]]
    has_channels: bool = True
    """If false, a search for `channels=` leaves it unread."""


@dataclass(frozen=True)
class Recording:
    """A recording's groups."""

    groups: Mapping[str, Group | Family]
    attrs: Mapping[str, Any]
    """The root's attributes. `source_format` and `start_time` go to every group too."""
    default: str | None = None
    """The group or family of the file that was named."""
    main: str | None = None
    """The group or family to open when nothing else decides."""
    aliases: Callable[[str], str] = str
    """Turns another spelling of a group's name into the name."""
    prefetch: Callable[[Sequence[str]], None] | None = None
    """Is told which families are about to be expanded, to fetch for all of them at once."""


def by_rate(name: str, rates: Sequence[float]) -> dict[float, str]:
    """The group name for each distinct rate: `name` if there is one, else as `name_12.8hz`."""
    distinct = list(dict.fromkeys(rates))
    if len(distinct) == 1:
        return {distinct[0]: name}
    # Use as few digits as keep the names apart.
    for digits in range(6, 18):
        names = {rate: f"{name}_{rate:.{digits}g}hz" for rate in distinct}
        if len(set(names.values())) == len(names):
            break
    return names


def in_order(name: str, count: int) -> Iterator[str]:
    """The names of `count` successive parts: `name` if there is one, else as `name_1`."""
    if count == 1:
        return iter([name])
    return (f"{name}_{number}" for number in range(1, count + 1))
