"""A folder of finished work: `study.json` says whose it is, and each tile has one piece."""

import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcoco import files
from jaxcoco.engine.fingerprint import digest
from jaxcoco.engine.tiles import Plan, Position, Tile
from jaxcoco.engine.worker import Leg, Rows, joined
from jaxcoco.errors import InputError

FORMAT = 1
MANIFEST = "study.json"


def _comparator_of(plan: Plan, tile: Tile) -> str:
    return digest(jax.tree.leaves(plan.programs[tile.program].job.problem.comparator))


class Checkpoint:
    def __init__(self, folder: files.PathLike) -> None:
        self.folder = Path(folder)
        self.manifest = self._read_manifest()
        self.history: dict[Tile, list[Rows]] = {}
        self.next_save: dict[Tile, float] = {}
        # Whether some saved regret was measured against another x*, as after a longer replay.
        self.stale_regret = False

    def _read_manifest(self) -> dict[str, Any] | None:
        path = self.folder / MANIFEST
        if self.folder.is_file():
            raise InputError(f"checkpoint must be a folder, but {self.folder} is a file")
        try:
            manifest = json.loads(path.read_text())
            files.check_version(path, manifest["format"], FORMAT)
            return manifest if manifest.pop("checksum") == digest(json.dumps(manifest)) else None
        except InputError:
            raise
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def start(self, description: dict[str, Any]) -> None:
        """Claim the folder. A lost manifest is written again if the pieces are this study's."""
        self.manifest = {"format": FORMAT, **description}
        owners = {header["study"] for header, _ in self._saved()}
        if owners != {self._study} and any(
            not path.name.startswith(".") for path in self.folder.glob("*")
        ):
            raise InputError(
                f"{self.folder} holds files that are not this study's: choose an empty folder"
            )
        text = json.dumps({**self.manifest, "checksum": self._study}, indent=1)
        with files.replacing(self.folder / MANIFEST) as draft:
            draft.write_text(text)

    def _saved(self) -> Iterator[tuple[dict[str, Any], Rows]]:
        for path in sorted(self.folder.glob("tile-*.npz")):
            with contextlib.suppress(InputError):  # damaged, so it is computed again
                yield files.read_arrays(path)

    @property
    def _study(self) -> str:
        return digest(json.dumps(self.manifest))

    def _pieces(self, plan: Plan) -> Iterator[tuple[Leg, str | None]]:
        """Every whole piece that this plan can go on from."""
        for header, arrays in self._saved():
            wanted = plan.record[plan.record <= header["done"]]
            if (
                header["study"] == self._study
                and header["done"] <= plan.rounds
                and np.isin(wanted, arrays["record"]).all()
            ):
                keep = np.searchsorted(arrays["record"], wanted)
                rows = {name[5:]: a[keep] for name, a in arrays.items() if name.startswith("rows/")}
                run = {name[4:]: a for name, a in arrays.items() if name.startswith("run/")}
                yield (
                    Leg(
                        Position(Tile(*header["tile"]), header["done"], header["careful"], run),
                        rows,
                    ),
                    header["comparator"],
                )

    def resume(self, plan: Plan) -> Iterator[Leg]:
        """The furthest saved work on each run."""
        covered = [np.zeros((program.cells, plan.seeds), bool) for program in plan.programs]
        for leg, comparator in sorted(
            self._pieces(plan), key=lambda piece: -piece[0].position.done
        ):
            tile = leg.position.tile
            if not covered[tile.program][tile.span].all():
                covered[tile.program][tile.span] = True
                self.stale_regret |= comparator != _comparator_of(plan, tile)
                if leg.position.done < plan.rounds:
                    self.history[tile] = [leg.rows]
                yield leg

    def save(self, plan: Plan, leg: Leg) -> None:
        tile, done, careful, run = leg.position
        self.history.setdefault(tile, []).append(leg.rows)
        clock = time.monotonic()
        if done < plan.rounds and clock < self.next_save.get(tile, 0):
            return
        rows = joined(self.history.pop(tile))
        comparator = None if self.stale_regret else _comparator_of(plan, tile)
        header = {
            "study": self._study,
            "tile": tile,
            "done": done,
            "careful": careful,
            "comparator": comparator,
        }
        arrays = {f"rows/{name}": a for name, a in rows.items()} | {
            f"run/{name}": a for name, a in run.items()
        }
        # Another horizon or record gets its own piece, so extending a study destroys nothing.
        name = f"tile-{'-'.join(map(str, tile))}-{digest(plan.record)[:8]}.npz"
        try:
            files.write_arrays(
                self.folder / name, header, {"record": plan.record[plan.record <= done], **arrays}
            )
        except OSError as error:
            raise OSError(
                error.errno,
                (
                    f"cannot save to {self.folder} ({error.strerror}); what is there is whole, and "
                    "the same call resumes from it"
                ),
            ) from error
        if done < plan.rounds:
            self.history[tile] = [rows]
            self.next_save[tile] = clock + 20 * (time.monotonic() - clock)  # at most 5% of the time

    def split(self, tile: Tile, halves: list[tuple[Tile, tuple]]) -> None:
        history = self.history.pop(tile, [])
        for half, cut in halves:
            self.history[half] = [{name: a[cut] for name, a in rows.items()} for rows in history]
