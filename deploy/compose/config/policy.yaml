version: 1
admins: [admin]
rules:
  - {path: /shared, who: authenticated, allow: [read, write]}
  - {path: "/home/{user}", who: authenticated, allow: [read, write]}
tests:
  - {user: ana, path: /home/ben/notes.txt, refused: all, visible: false}
  - {path: /shared/notes.txt, refused: all}
