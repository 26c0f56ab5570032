"""Writing into an Icechunk session.

Nobody else sees a session before its owner commits it, so there is no lock and no mark. Icechunk
also differs from other stores in that an array's metadata must come before its chunks, and that
deleting a node deletes everything in it.
"""

import tempfile
from collections.abc import Callable

from xneuro.store import catalog
from xneuro.store.catalog import Catalog
from xneuro.store.fingerprint import Identity
from xneuro.store.layout import METADATA, join
from xneuro.store.plan import WritePlan
from xneuro.store.publishing import sealed_catalog
from xneuro.store.shards import all_shards, write_shards
from xneuro.store.strict_json import to_strict
from xneuro.store.target import Target


def write_to_session(
    target: Target, plan: WritePlan, identity: Identity, before: Catalog | None
) -> WritePlan:
    """Write a plan. If computing fails, the session is as it was. Returns the final plan."""
    folder = plan.job.folder
    if before is not None and folder in before.nodes:
        # The new values may be computed from the old ones, so they wait on the local disk.
        with tempfile.TemporaryDirectory(prefix="xneuro-") as path:
            staging = Target.temporary(path)
            plan = _write_bulk(staging, plan, prepare=lambda plan: None)
            target.remove([join(folder, METADATA)])
            _declare(target, plan)
            for key in staging.listing().intersection(plan.file_keys()):
                target.put(key, staging.get(key) or b"")
    else:
        try:
            plan = _write_bulk(target, plan, prepare=lambda plan: _declare(target, plan))
        except BaseException:
            target.remove([join(folder, METADATA)])
            raise

    target.put_all(plan.small_files)
    after = sealed_catalog(target, plan, identity, before)
    for path in dict.fromkeys([*plan.job.groups, ""]):
        _put_node(target, path, after.nodes[path])
    return plan


def _write_bulk(target: Target, plan: WritePlan, prepare: Callable[[WritePlan], None]) -> WritePlan:
    """Write all shards, as floats where packing fails. `prepare` is called before each try."""
    floats: list[str] = []
    while True:
        prepare(plan)
        unfit = write_shards(target, None, plan, all_shards(plan))
        if not unfit:
            return plan
        floats += unfit
        plan = WritePlan(plan.job, {}, floats)


def _declare(target: Target, plan: WritePlan) -> None:
    """Create the plan's nodes. The groups get their attributes when everything is written."""
    for path, node in plan.nodes.items():
        declared = node if catalog.is_array(node) else catalog.empty_group()
        _put_node(target, path, declared)


def _put_node(target: Target, path: str, node: catalog.Node) -> None:
    strict = {**node, "attributes": to_strict(node.get("attributes", {}))}
    target.put(join(path, METADATA), catalog.to_json(strict))
