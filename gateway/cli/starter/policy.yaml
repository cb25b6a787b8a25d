# Who may do what. Anything that no rule allows is refused. Users see only what they may list.
# A change is in force within two seconds; a faulty one leaves the last good policy in force.
# To use a line that is shown as "#key: value" or "#- ...", remove the "#".
version: 1

# Admins may do everything, whatever the rules say. So far, nobody else may do anything.
admins: [$admin]

#groups: {staff: [ana, ben]}

# who:     a user, group:NAME, authenticated, or everyone (which needs no login)
# allow:   read (list, download, copy), write (create, modify, delete, rename, move),
#          any one of those, manage (share the folder with others), or all
# deny:    refuses, unless a rule nearer to the file allows
# forbid:  refuses, whatever any other rule says
# A rule covers its path and all below it. Their order never matters. See docs/reference/policy.md.
rules:
  # A team's folder.
  #- {path: /projects, who: "group:staff", allow: [read, write]}
  # A folder in it that is hidden from all but one person.
  #- {path: /projects/hr, who: everyone, deny: all}
  #- {path: /projects/hr, who: ana, allow: [read, write]}
  # A home folder for each user, made at their first login. To show it as /: docs/concepts/homes.md.
  #- {path: "/home/{user}", who: authenticated, allow: all}
  # A drop box: files can be uploaded, but not read or replaced.
  #- {path: /inbox, who: authenticated, allow: create}
  # Files that no rule can open.
  #- {path: "/**/*.key", who: everyone, forbid: all}

# What must stay true. A policy that fails one of its own tests is never put in force.
tests:
  - {name: nobody writes without a login, path: /, refused: write}
  #- {user: ben, path: /projects/hr/pay.ods, refused: all, visible: false}
