"""From rules to decisions. Start at `policy.Policy`, which gives a `view.View` for each caller.

`rule_tree` files the rules by path, and `automaton` follows a path through it. `request_classes`
groups the requests that no condition tells apart, and `scenarios` samples them. `precedence` weighs
the few rules that are left. `carriage` proves a move harmless to unlisted dot-files, by comparing
the `outlook` of two folders.

Must keep: a cache key holds all that its decision depends on. A proof about a subtree may wrongly
say no, but never wrongly yes. The cost of a decision does not grow with rules for other paths.
"""
