"""A sweep's output folder: for each case a result, a record of its figures, and while it runs a checkpoint."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from qlbig.io.atomic import replacing
from qlbig.io.checkpoints.fingerprint import pairs
from qlbig.io.problem.document import Table
from qlbig.result import Result
from qlbig.status import Status
from qlbig.sweep.grid import Case

UNFINISHED = "unfinished"


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def table(self) -> Path:
        return self.path / "table.csv"

    def file(self, case: Case, suffix: str) -> Path:
        return self.path / f"{case.name}.{suffix}"

    def record(self, case: Case) -> Table:
        """What is known of the case: at least its `status`."""
        if case.complaint:
            return {"status": "input_error", "message": case.complaint}
        with suppress(OSError, ValueError, LookupError, TypeError):
            record = dict(json.loads(self.file(case, "json").read_bytes()))
            intact = "result" not in record or self.file(case, "h5").stat().st_size == record["bytes"]
            if intact and isinstance(record["status"], str):
                return record
        return {"status": UNFINISHED}

    def is_finished(self, case: Case) -> bool:
        """Whether another run would end the same. An error or a lack of memory may be the machine's fault."""
        record = self.record(case)
        return "result" in record and record["status"] != Status.MEMORY_LIMIT.value

    def forget_failure(self, case: Case) -> None:
        with suppress(OSError):
            self.file(case, "json").unlink()

    def keep_result(self, case: Case, result: Result, threads: int) -> None:
        """The record comes last, so that it vouches for the result."""
        path = self.file(case, "h5")
        for draft in self.path.glob(f".{path.name}.*.partial"):  # left by a kill
            draft.unlink(missing_ok=True)
        result.save(path)
        figures = {name: getattr(result, name) for name in ("converged", "sigma_error", "residual", "error", "seconds")}
        roots = {"sigma": pairs(result.sigma), "other_sigmas": pairs(result.other_sigmas)}
        work = {"rank": result.X.rank, "steps": sum(step.phase == "projection" for step in result.history)}
        outcome = {"status": result.status.value, "message": result.message, "threads": threads}
        self._keep(case, outcome | figures | roots | work | {"result": path.name, "bytes": path.stat().st_size})
        if self.is_finished(case):
            self.file(case, "checkpoint").unlink(missing_ok=True)

    def keep_failure(self, case: Case, status: str, message: str) -> None:
        self._keep(case, {"status": status, "message": message})

    def _keep(self, case: Case, record: Table) -> None:
        with replacing(self.file(case, "json")) as draft:
            draft.write_text(json.dumps(record | {"problem": case.document}, indent=1) + "\n")
