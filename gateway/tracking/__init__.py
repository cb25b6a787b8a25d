"""State that belongs to a path, kept in step with the backend through every write.

A `write` has *ends*: content arrives at some paths, and may leave one. Each kind of state says only
what that does to it, as steps for the store's journal: `owners`, `marks`, `rules` and `properties`.
The journal stages them before the backend is asked, and applies or drops them afterwards. When the
backend's answer is unclear, `evidence` compares `sightings` of what is there. The `settler` does
that for the writes that their own gateway could not finish. `saves` tells an editor's save from a
rename, and `path_marks` what such a save gets back. `carriers` tells of new marks to the writes
that may yet take their files. Two kinds do not stop a write while the store is down: `locks` end
without the journal, and properties follow from the `backlog` once it is back.

Must keep: a write that changed nothing changes no state, and until its outcome is known a caller
gets only what both states allow.
"""
