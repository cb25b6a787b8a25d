# A small organisation: a team's folder with a hidden part, home folders, a drop box and a public folder.
# Anything that no rule allows is refused. Users see only what they may list. See docs/reference/policy.md.
version: 1

admins: [root]

groups:
  staff: [ben]
  staff/hr: [ana]   # nested by name, so ana is in `staff` too

rules:
  - {id: public, path: /public, who: everyone, allow: read}
  - {id: publish, path: /public, who: group:staff, allow: write}

  - {id: projects, path: /projects, who: group:staff, allow: [read, write]}
  # Close a folder, then open it for some.
  - {id: hr-closed, path: /projects/hr, who: everyone, deny: all}
  - {id: hr-team, path: /projects/hr, who: group:staff/hr, allow: [read, write]}

  # `all` includes `manage`, so each user can share parts of their own folder.
  - {id: home, path: "/home/{user}", who: authenticated, allow: all}

  # `create` alone lets a user upload a file, but not see or replace the others.
  - {id: inbox-drop, path: /inbox, who: authenticated, allow: create}
  - {id: inbox-collect, path: /inbox, who: group:staff/hr, allow: [read, write]}

  # Nothing overrides a `forbid`, not even a rule that a folder's manager adds.
  - {id: no-keys, path: "/**/*.key", who: everyone, forbid: all}

# A policy that fails one of its own tests is never put in force.
tests:
  - {name: visitors only read, path: /public/a.txt, allowed: read, refused: write}
  - {name: visitors see no projects, path: /projects, refused: all, visible: false}
  - {user: ben, path: /projects/plan.txt, allowed: [read, write]}
  - {user: ben, path: /projects/hr/pay.ods, refused: all, visible: false}
  - {user: ana, path: /projects/hr/pay.ods, allowed: [read, write]}
  - {user: cy, path: /home/cy/notes.txt, allowed: all}
  - {user: cy, path: /home/ana, refused: all, visible: false}
  - {user: cy, path: /inbox/invoice.pdf, allowed: create, refused: [read, modify, delete]}
  - {user: cy, path: /home/cy/server.key, refused: all}
