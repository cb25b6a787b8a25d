"""One module for each HTTP method, named after it. `get` and `get_folder` also serve HEAD.

`extension` serves the methods that a mount adds, and `access_file` every method on that one name.
`destination` is what COPY and MOVE share: `placing` clears their way, `empty_folders` mends a
copy, and `crossing` does them between two backends, by a `tree_copy`. `discard` leads to the trash.
`backend_lock` passes LOCK on, `propfind_index` lists a plain index, and `allow` names the methods.
`folder_entries` lists a folder for the file page. `visible` filters each listing that is ours.

Must keep: a handler has the policy's yes before the backend changes or gives out anything, and it
sends the path that was judged. A backend's body reaches the client only through `transfer`.
"""
