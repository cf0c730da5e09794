"""From a survey file to scaled incomes. These modules need pandas, so `read_panel` imports them on first use.

First the wanted columns of the file become a `Table`:

    table.py        `Table`, the limits on size, and the choice among several tables in one file
    columns.py      Finding the wanted columns in a header, also in a table with a column for each period
    files.py        Telling a file's format, and unpacking archives. It calls one of the next four
    delimited.py    Text
    excel.py        Workbooks
    frames.py       DataFrames, Parquet and Feather
    statistical.py  Stata, SPSS, SAS and R

Then the table becomes a panel:

    clean.py        The steps, in order. Start here
    cells.py        Missing values, value labels, and numbers as people write them
    dates.py        What one label or stored number says about its date
    periods.py      From the column of dates or waves to numbered periods, and the length of a period
    rows.py         Which rows are used, and in what order; the column of ages
    diagnostics.py  Signs that a column holds something other than it is said to
"""
