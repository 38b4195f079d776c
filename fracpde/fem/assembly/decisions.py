"""What the stabilisers have decided during a run goes into its checkpoints, so that a resumed run decides alike."""

import numpy as np

from ...timestepping.protocols import Snapshot
from .stabiliser import Stabiliser
from .states import States
from .system import System


def _stabilisers(system: System) -> list[tuple[int, str, Stabiliser]]:
    named = zip(system.fields, system.names or ["u"], strict=True)
    return [(field.number, name, field.stabiliser) for field, name in named if field.stabiliser]


def saved(system: System, states: States) -> Snapshot:
    snapshot: Snapshot = {}
    for number, name, stabiliser in _stabilisers(system):
        if stabiliser.watch:
            snapshot[f"stabiliser of {name}"] = stabiliser.watch.save()
        if stabiliser.reads_state:
            snapshot[f"ratchet of {name}"] = np.array(
                [states.on_field(number, row) for row in stabiliser.ratchet.memory]
            )
    return snapshot


def restore(system: System, states: States, snapshot: Snapshot) -> None:
    """A checkpoint from an earlier release may hold none of these."""
    for number, name, stabiliser in _stabilisers(system):
        if stabiliser.watch and (watched := snapshot.get(f"stabiliser of {name}")):
            stabiliser.watch.load(watched)
        if (memory := snapshot.get(f"ratchet of {name}")) is not None:
            stabiliser.ratchet.memory = memory[:, states.nodal[number]]
