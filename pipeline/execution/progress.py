"""Progress on standard error: a bar on a terminal, a line now and then in a log."""

import sys
import time

from tqdm import tqdm

_LOG_SECONDS = 30.0


def notify(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def stay_quiet(message: str) -> None:
    pass


class Progress:
    def __init__(self, label: str, total: int, *, shown: bool, unit: str = "traj") -> None:
        self.label = label
        self.total = total
        self.unit = f" {unit}"
        self.shown = shown
        self.state = ""
        self.done = 0
        self.already_stored = 0
        self.started = time.monotonic()
        self.logged = self.started
        hidden = not (shown and sys.stderr.isatty())
        self.bar = tqdm(
            desc=label,
            total=total,
            unit=self.unit,
            disable=hidden,
            leave=False,
            dynamic_ncols=True,
            smoothing=0.05,
        )

    def advance(self, count: int, *, computed: bool) -> None:
        self.done += count
        if not computed:
            # Stored trajectories come far faster, and would spoil the time estimate.
            self.already_stored += count
            if self.already_stored == self.done:
                self.started = time.monotonic()
        self.bar.update(count)

    def show(self, state: str) -> None:
        now = time.monotonic()
        changed = state != self.state
        self.state = state
        if not self.bar.disable:
            self.bar.set_postfix_str(state)
        elif self.shown and (changed or now - self.logged > _LOG_SECONDS):
            self.logged = now
            line = tqdm.format_meter(
                self.done,
                self.total,
                now - self.started,
                ncols=0,
                prefix=self.label,
                unit=self.unit,
                postfix=state,
                initial=self.already_stored,
            )
            notify(line)

    def close(self) -> None:
        self.bar.close()
