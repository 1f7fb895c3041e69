"""What each estimator would ask of a GPU, counted on the pretend device of the tests. Nothing here is a time."""

import sys
from collections.abc import Iterator, Sequence

from tests.cuda import build
from tests.cuda.budget import measure
from tests.cuda.catalogue import BUDGETS


def report(names: Sequence[str] = (), detail: bool = False) -> Iterator[str]:
    """Give the lines of a Markdown table; with `detail`, also where the launches, reads and bytes come from."""
    yield "| Work | Launches | Host reads | Panels moved | Threads per panel | Coalesced | Registers | Stack | Spills |"
    yield "|---|--:|--:|--:|--:|--:|--:|--:|--:|"
    for name in names or BUDGETS:
        cost = measure(BUDGETS[name])
        ledger, forms = cost.ledger, set(cost.ledger.kernels)
        teams = " to ".join(map(str, sorted({pick(form.team for form in forms) for pick in (min, max)})))
        needs = [max(column) for column in zip(*map(build.resources, forms), strict=True)] if build.HAS_PTXAS else ""
        cells = [
            name,
            ledger.launches,
            ledger.waits.total(),
            f"{cost.panels_moved:.1f}",
            teams,
            f"{cost.coalesced:.0%}",
        ]
        yield f"| {' | '.join(map(str, [*cells, *(needs[:3] or ['no ptxas'] * 3)]))} |"
        if detail:
            yield f"kernels: {[form.spec.name for form in ledger.kernels][:30]}"
            for title, counts in {"operators": ledger.operators, "reads": ledger.waits, "bytes": ledger.bytes}.items():
                yield f"{title}: {counts.most_common(15)}"


if __name__ == "__main__":
    print(*report(sys.argv[1:], detail=True), sep="\n")
