"""Bodies, on their way in and out.

`request_body` reads the client's. `relay` passes on the backend's, filtered or not, and
`unfiltered` only escapes a listing that hides nothing. `own_responses` and `error_pages` are ours.
`supplements` and `validators` add what the gateway keeps to a listing and to a download.

Must keep: a body that cannot be filtered is refused, never passed. A body that was cut never looks
whole, in either direction.
"""
