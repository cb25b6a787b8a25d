"""What one caller may do and see. `rights` gives a path's `verdict`, and `access` enforces it.

`rights` asks the `active_policies` through the `decision_cache`, and narrows the answer by
`key_scope`, `sidecars` and the path's other `readings`. `entry_filter` does the same for a listing.

Must keep: direct access, listings and the console get the same answer. What is hidden is refused
exactly as what is missing. Nothing here knows of aiohttp.
"""
