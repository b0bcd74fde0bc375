"""The view that asks the whole domain."""

from mcmrpd.management.catalog import view
from mcmrpd.management.diagnosis.subject import Subject
from mcmrpd.management.diagnosis.trace import Survey
from mcmrpd.management.rows import Answer, KernelState, RequestError, Selection
from mcmrpd.router.core import Router


@view("")
def tree(router: Router, kernel: KernelState, selection: Selection) -> Answer:
    """Show a group's trees through the whole domain, class by class."""
    if selection.group is None:
        raise RequestError("tree needs a group")
    return Survey(router, Subject(selection.group, selection.source, selection.klass)).tree()
