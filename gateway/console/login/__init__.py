"""A browser's ways in and out: by `password`, by the `provider` and by a share `link`.

`routes` leads to them and logs out, `pages` is their markup, and `forms` what they share. They work
even when the console is switched off.
"""
