"""The file page. Start at `routes`.

`folder` and `preview` show a path, in the `order` that was asked for and with the `offers` that the
caller can take up. `archive` sends a ZIP, `share` makes links, and `deleted` shows the trash as
`trash_access` judges it. The scripts in static/ do every other change, by WebDAV.

Invariant: names and content come only through `proxy.subrequests`, or from the trash. An offer is a
hint: the request that takes it up is judged like any other.
"""
