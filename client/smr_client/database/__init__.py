"""The operator's query in, one Arrow file out. Nothing here is ever given a job, or any part of one.

`fetching` runs the query through `postgresql` or `dbapi`, within its time limits. `ordering` writes the rows in an
order that depends only on their values. The cache keeps that file as the site's snapshot.
"""
