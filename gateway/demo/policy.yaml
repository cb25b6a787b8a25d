# The demo's policy. Edit it while the demo runs: a change is in force within two seconds.
# What no rule allows is refused, and the rule nearest to a path decides.
version: 1

admins: [admin]

groups:
  staff: [ana, ben]
  staff/hr: [ana]
  # cy is a contractor, and in no group.

rules:
  - {id: public, path: /public, who: everyone, allow: read}
  - {id: staff-projects, path: /projects, who: "group:staff", allow: [read, write]}

  # A hidden folder: for all but HR it is not in any listing, and answers as a missing one does.
  - {id: hr-closed, path: /projects/hr, who: everyone, deny: all}
  - {id: hr-team, path: /projects/hr, who: "group:staff/hr", allow: [read, write]}

  # A drop box: `create` alone lets a user upload a file, but not see or replace the others.
  - {id: inbox-drop, path: /inbox, who: authenticated, allow: create}
  - {id: inbox-collect, path: /inbox, who: "group:staff/hr", allow: [read, write]}

  # Home folders, in one rule.
  - {id: home, path: "/home/{user}", who: authenticated, allow: [read, write]}

  # A managed folder: ben shares it himself, in the console or through its .access.json.
  - {id: launch-manager, path: /projects/launch, who: ben, allow: manage}

  # Nothing overrides a `forbid`, not even a rule that a manager adds.
  - {id: no-keys, path: "/**/*.key", who: everyone, forbid: all}

# A policy that fails one of its own tests is never put in force.
tests:
  - {user: cy, path: /projects/hr/salaries.csv, refused: all, visible: false}
  - {user: cy, path: /inbox/invoice.txt, allowed: create, refused: [read, modify]}
  - {user: ben, path: /home/ana/notes.txt, refused: all}
  - {user: ben, path: /projects/launch/signing.key, refused: all}
