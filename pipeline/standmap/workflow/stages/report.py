"""The report."""

from standmap.report.page import write_report
from standmap.results import Record
from standmap.workflow.job import Work


def write_page(work: Work) -> Record:
    work.claim([work.results.report])
    write_report(work.site, work.results.folder)
    return Record()
