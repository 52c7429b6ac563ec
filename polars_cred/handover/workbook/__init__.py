"""A fit as an Excel workbook. Text is only ever written as text, never as a formula or a link."""
