"""A fit for its reader: the summary, charts and the workbook."""
