"""What `jaxprune solve` says while it runs."""

from jaxprune.cli import console
from jaxprune.policy.records import Progress
from jaxprune.solvers.bar import ProgressBar
from jaxprune.wording import count, duration

_BAR_AFTER_SECONDS = 0.3
_ANNOUNCE_SEARCH_SECONDS = 15.0  # a shorter run leaves that to its summary

# An exact backup is called exploding once it has run this long, with this many candidates for each earlier vector.
_EXPLOSION_SECONDS = 4.0
_EXPLOSION_GROWTH = 20


class ProgressLine:
    """A `progress` callback. Away from a terminal it prints nothing but one note when exact backups grow dear."""

    def __init__(self, horizon: int | None, epsilon: float, scope: str = "all") -> None:
        self._bar = ProgressBar(horizon, delay=_BAR_AFTER_SECONDS, leave=False) if console.on_terminal() else None
        self._may_warn, self._may_announce = epsilon == 0, scope == "all"
        self._backup_began = 0.0

    def __call__(self, progress: Progress) -> None:
        if progress.searching:
            self._announce_search(progress)
        else:
            self._watch_backup(progress)
        if self._bar:
            self._bar(progress)

    def erase(self) -> None:
        if self._bar:
            self._bar.close()

    def _announce_search(self, progress: Progress) -> None:
        self._may_warn = False
        if self._may_announce and progress.seconds >= _ANNOUNCE_SEARCH_SECONDS:
            self._may_announce = False
            console.note(
                "exact backups have grown dear, so a search from the start belief now shares the time. Ctrl-C keeps "
                "the best policy so far, with its bounds. With --scope start the solve ends once those meet."
            )

    def _watch_backup(self, progress: Progress) -> None:
        if progress.fraction == 1:
            self._backup_began = progress.seconds
        in_backup = progress.seconds - self._backup_began
        has_grown = progress.candidates >= _EXPLOSION_GROWTH * progress.vectors
        if self._may_warn and has_grown and in_backup >= _EXPLOSION_SECONDS:
            self._may_warn = False
            console.warn(
                f"exact backup {progress.iteration} is exploding ({count(progress.candidates, 'candidate')} "
                f"after {duration(in_backup)}). From the start belief, --algorithm search goes much further. For all "
                "beliefs, a small --epsilon keeps fewer vectors for a proven loss. Ctrl-C keeps the last iteration."
            )
