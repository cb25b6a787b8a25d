"""The request path. Start at `pipeline`, whose `_serve` has the steps in order.

`parsing`, `authentication` and `routing` each return the next stage of the `request`. A handler in
`methods` then asks `authorization`, runs its `checks`, and answers through `transfer` and
`response`. `tracked_write` and `sharing_actions` keep the store in step with what it changed.
On the way, `cors` judges other sites, `roots` maps a caller's paths and `homes` makes folders.
`browsers` leads to the file page and the login form, and `subrequests` are that page's reads.

Must keep: a step refuses by raising `Refusal`, and leaves the response to `pipeline`. Each
request ends in exactly one audit record, and each home that it makes or file that a page reads in
another.
"""
