"""Remember what was read of a function, until data that it rests on changes."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from qfpjax._reading.graph import Graph
from qfpjax._reading.source import Evidence, Source

T = TypeVar("T")

_memories: weakref.WeakKeyDictionary[Graph, dict[Any, Any]] = weakref.WeakKeyDictionary()


def remembered(topic: Any, sources: Sequence[Source], work_out: Callable[[], T]) -> T:
    """The last result on this topic, if the evidence for it still holds."""
    memory = _memories.setdefault(sources[0].graph, {})
    key = topic, *(source.at_hand for source in sources)
    evidence, found = memory.get(key, (None, None))
    with np.errstate(all="ignore"):
        if evidence is None or not all(map(Source.bears_out, sources, evidence)):
            for source in sources:
                source.evidence = Evidence({}, [])
            found = work_out()
            memory[key] = [source.evidence for source in sources], found
    return found


def interned(source: Source, key: Any, fresh: T) -> T:
    """The first object that was given for this key, so that what it compiled is used again."""
    return _memories[source.graph].setdefault(key, fresh)
