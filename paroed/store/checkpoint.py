"""A checkpoint on disk, which any number of ranks can read.

Format 1 is an index, `checkpoint.paroed.json`, and the weights that it names. The weights get a
new name each time and the index is replaced last, so a crash at any moment leaves a whole pair.
"""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from paroed.errors import InputError
from paroed.notes import note
from paroed.parallel import Team
from paroed.parallel.io import write_array
from paroed.solution import Checkpoint
from paroed.store.writing import flush, write_atomic

FORMAT = 1
INDEX = "checkpoint.paroed.json"
_LEFTOVERS = ("checkpoint.paroed.*.npy", f".{INDEX}.*.tmp")
"""The patterns of the files that earlier or unfinished checkpoints leave behind."""


def save_checkpoint(
    team: Team, folder: Path, checkpoint: Checkpoint, identity: Callable[[], str]
) -> None:
    """Replace the checkpoint in `folder`. Collective.

    `identity` returns the problem's fingerprint, and is called on the first rank only.
    """

    def finish() -> None:
        state = {
            key: {"shape": np.shape(array), "values": np.ravel(array).tolist()}
            for key, array in checkpoint.state.items()
        }
        index = {"format": FORMAT, "problem": identity(), "weights": name, "state": state}
        write_atomic(folder / INDEX, json.dumps(index))
        _remove_leftovers(folder, keep=name)

    name = team.broadcast(f"checkpoint.paroed.{os.urandom(4).hex()}.npy")
    team.on_root(lambda: folder.mkdir(parents=True, exist_ok=True))
    try:
        write_array(team, folder / name, np.asarray(checkpoint.weights, np.float64))
        team.on_root(lambda: flush(folder / name))
    except OSError:
        if team.is_root:
            (folder / name).unlink(missing_ok=True)  # Free the space, in case the disk is full.
        raise
    team.on_root(finish)


def load_checkpoint(
    team: Team, folder: Path, sites: int, identity: Callable[[], str]
) -> Checkpoint | None:
    """Return this rank's share of the checkpoint, or None if `folder` has none for this problem."""
    found = team.on_root(lambda: _read_index(folder, sites, identity))
    if found is None:
        return None
    path, state = found
    mine = team.share(sites)
    with team.together():
        weights = np.array(np.load(path, mmap_mode="r")[mine.start : mine.stop], np.float64)
    return Checkpoint(weights, state)


def remove_checkpoint(folder: Path) -> None:
    """Delete the checkpoint in `folder`, and whatever a crash left of earlier ones."""
    (folder / INDEX).unlink(missing_ok=True)
    _remove_leftovers(folder, keep=None)


def _read_index(
    folder: Path, sites: int, identity: Callable[[], str]
) -> tuple[Path, dict[str, Any]] | None:
    """Return the path of the weights and the state, or None if there is no usable checkpoint."""
    if not (folder / INDEX).is_file():
        return None
    try:
        index = json.loads((folder / INDEX).read_bytes())
        if index["format"] > FORMAT:
            raise InputError(
                f"the checkpoint in {folder} has format {index['format']}, from a later paroed; "
                f"upgrade, or delete {INDEX} to start afresh"
            )
        if index["problem"] != identity():
            note(f"the problem has changed since the checkpoint in {folder}; starting afresh")
            return None
        path = folder / Path(index["weights"]).name
        if np.load(path, mmap_mode="r").shape != (sites,):
            raise ValueError("the weights have another length")
        return path, {
            key: np.array(entry["values"], np.float64).reshape(entry["shape"])
            for key, entry in index["state"].items()
        }
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError) as error:
        note(f"the checkpoint in {folder} is damaged ({error}); starting afresh")
        return None


def _remove_leftovers(folder: Path, keep: str | None) -> None:
    for pattern in _LEFTOVERS:
        for path in folder.glob(pattern):
            if path.name != keep:
                path.unlink(missing_ok=True)
