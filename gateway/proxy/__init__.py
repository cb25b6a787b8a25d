"""The request path. Start at `pipeline`, whose `_serve` has the steps in order.

`parsing`, `authentication` and `routing` each return the next stage of the `request`. A handler in
`methods` then asks `authorization`, runs its `checks`, and answers through `transfer` and
`response`. `tracked_write` and `sharing_actions` keep the store in step with what it changed.
On the way, `cors` judges other sites, `roots` maps a caller's paths and `homes` makes folders.

Must keep: a step refuses by raising `Refusal`, and leaves the response to `pipeline`. Each
request ends in exactly one audit record, and a home that it makes in another.
"""
