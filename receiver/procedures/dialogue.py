"""How a procedure speaks with the person who runs it."""

from collections.abc import Callable
from dataclasses import dataclass

from dsp.errors import RunError


@dataclass(frozen=True)
class Dialogue:
    tell: Callable[[str], None]
    ask: Callable[[str], str] | None = None
    """None if nobody is there to answer."""
    progress: Callable[[int, int, str], None] = lambda *_: None
    """Takes the number of steps done, their total, and a remark."""

    def warn(self, *warnings: str) -> None:
        for text in warnings:
            self.tell(f"warning: {text}")

    def wait(self, prompt: str, unattended: str, saved: str = "") -> str:
        """The first letter of the answer, or nothing if nobody is asked. A q stops the procedure.

        `unattended` is the remedy for a closed input, and `saved` says what a stop leaves behind.
        """
        try:
            answer = self.ask(f"{prompt}, q stops: ").strip().lower()[:1] if self.ask else ""
        except EOFError:
            raise RunError(f"Nobody answers. {unattended} {saved}".rstrip()) from None
        if answer == "q":
            raise RunError(f"Stopped. {saved}".rstrip())
        return answer
