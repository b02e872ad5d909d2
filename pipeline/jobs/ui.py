"""`lipflight ui`: updates the list of flights, and serves MLflow's UI on loopback."""

import sys
from typing import NamedTuple

from pipeline.jobs.outcome import Outcome
from pipeline.options import UiOptions
from pipeline.reports.tables import counted, printable
from pipeline.tracking.analyses import ROWS_FILTER, update_rows
from pipeline.tracking.location import locate_store
from pipeline.tracking.store import Store, read_store
from pipeline.tracking.ui import Server, check_port, save_view, view_page


class _Listing(NamedTuple):
    """The flights of an experiment, and the page that lists them."""

    name: str
    flights: int
    page: str


def _listing(store: Store, experiment_id: str) -> _Listing:
    group = store.experiment_group(experiment_id)
    flights = update_rows(store, group)
    shown = [one for one in group if store.client.search_runs([one], ROWS_FILTER, max_results=1)]
    shown = shown or [experiment_id]
    save_view(store, shown)
    return _Listing(store.client.get_experiment(shown[0]).name, flights, view_page(shown))


def _listings(store: Store) -> list[_Listing]:
    """Return the listing to open first, and then those of other experiments that have flights."""
    own = _listing(store, store.experiment_id)
    # A server's other experiments may be other people's.
    found = store.client.search_experiments() if store.location.database else []
    other_ids = {store.experiment_group(one.experiment_id)[0] for one in found}
    others = [_listing(store, one) for one in sorted(other_ids - set(store.experiment_ids))]
    return [one for one in (own, *others) if one.flights] or [own]


def _outcome(address: str, listings: list[_Listing], server: Server | None) -> Outcome:
    first, *others = listings
    lines = [f"Ready, with {counted(first.flights, 'flight')}: {address}/{first.page}"]
    lines += [
        printable(f"Experiment {one.name}, {counted(one.flights, 'flight')}: {address}/{one.page}")
        for one in others
    ]
    extra = {"url": f"{address}/{first.page}"}
    then = server.wait_until_stopped if server else None
    return Outcome(None, None, {"flights": first.flights}, lines, extra=extra, then=then)


def run_ui(options: UiOptions) -> Outcome:
    """Bring the list of flights up to date, and serve it unless a server does so already."""
    location = locate_store()
    if not location.is_server:
        check_port(options.port)
    with read_store(location) as store:
        listings = _listings(store)
    if location.is_server:
        return _outcome(location.web_address, listings, None)
    print(f"Serving {location} until Ctrl-C. Starting ...", file=sys.stderr)
    server = Server(location, options.port)
    server.wait_until_ready()
    return _outcome(server.address, listings, server)
