"""A run with many small children, which can go on after an interruption."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mlflow.entities import Metric, Param

from pipeline.tracking.queries import search
from pipeline.tracking.run import Run, parameter_text
from pipeline.tracking.store import PARENT_TAG, USER_TAG, Store


@contextmanager
def resumable_run(store: Store, name: str, job: str, tag: str, key: str) -> Iterator[Run]:
    """Open the unfinished run that has this key, or else a new one."""
    unfinished = f"tags.`{tag}` = '{key}' and attributes.status != 'FINISHED'"
    if earlier := next(search(store, unfinished), None):
        store.waiting_run_id = earlier.info.run_id
        store.client.update_run(earlier.info.run_id, "RUNNING")
    with store.run(name, job, tags={tag: key}) as run:
        yield run


def record_child(
    store: Store,
    parent: Run,
    name: str,
    tags: Mapping[str, str],
    parameters: Mapping[str, object],
    metrics: Mapping[str, float],
) -> None:
    """Record a small nested run, with all its values in one batch."""
    created = store.client.create_run(
        store.experiment_id,
        tags={**tags, PARENT_TAG: parent.id, USER_TAG: store.user},
        run_name=name,
    )
    run_id, now_ms = created.info.run_id, created.info.start_time
    store.client.log_batch(
        run_id,
        [Metric(key, value, now_ms, 0) for key, value in metrics.items()],
        [Param(key, parameter_text(value)) for key, value in parameters.items()],
    )
    store.client.set_terminated(run_id)


def finished_children(store: Store, parent: Run) -> list[Any]:
    """Return a run's finished children. Any that was cut off is deleted."""
    children = list(search(store, f"tags.`{PARENT_TAG}` = '{parent.id}'"))
    for child in children:
        if child.info.status != "FINISHED":
            store.client.delete_run(child.info.run_id)
    return [child for child in children if child.info.status == "FINISHED"]
