"""The demo's people and files. policy.yaml says who may do what."""

PASSWORD = "demo"

USERS = {
    "ana": "staff, and in HR",
    "ben": "staff, and manages /projects/launch",
    "cy": "a contractor",
    "admin": "may do everything",
}

FILES = {
    "public/welcome.txt": "Anyone may read this, even without a login.\n",
    "projects/roadmap.md": "# Roadmap\n\nAll staff may read and change this.\n",
    "projects/hr/salaries.csv": "name,salary\nana,52000\nben,52000\n",
    "projects/launch/plan.md": "We launch on Thursday.\n",
    "projects/launch/signing.key": "Not a real key. Only an admin can see it.\n",
    "inbox/application.txt": "Only HR can see that this was handed in.\n",
    **{f"home/{user}/notes.txt": f"The notes of {user}.\n" for user in ("ana", "ben", "cy")},
}
