"""What a policy can say: rules, their paths, subjects and conditions, and how each is written.

`syntax` reads one rule through `reader` into the values of `rules`, `patterns`, `subjects` and
`conditions`. `overlap` compares the paths of two rules.

Must keep: what a valid policy means never changes. A mistake is reported with its place, never
skipped. Text that a client chose is matched only through `matching`, which cannot be made slow.
"""
