"""What the demo prints. A line that is indented by four spaces is a command to paste."""

from pathlib import Path

from gateway.demo.samples import PASSWORD, USERS
from gateway.paths import RESERVED


def tour(url: str, policy: Path) -> str:
    logins = "\n".join(f"  {f'{user} / {PASSWORD}':14}{who}" for user, who in USERS.items())
    ana, ben, cy = (f"curl -su {user}:{PASSWORD}" for user in ("ana", "ben", "cy"))
    listing = f"-X PROPFIND -H 'Depth: 1' {url}/projects/ | grep -o '/projects/[^<]*'"
    share = """echo '{"access-control": {"cy": "read"}}'"""
    return f"""
davgate is running in front of a WsgiDAV server with sample files.

  Files         {url}/  (a browser or any WebDAV client)
  Console       {url}/{RESERVED}/  (log in as admin)
  Policy        {policy}  (edit it: changes apply at once)

{logins}

Paste these into another terminal.

One folder, two listings. Only ana sees hr/:
    {ana} {listing}
    {ben} {listing}

For ben, what is hidden is simply not there:
    {ben} {url}/projects/hr/salaries.csv

A drop box. cy hands in a file and cannot read it back, but ana can:
    echo 'Invoice 17' | {cy} -T - {url}/inbox/invoice.txt
    {cy} {url}/inbox/invoice.txt
    {ana} {url}/inbox/invoice.txt

ben shares his folder with cy, and needs no admin for it:
    {share} | {ben} -T - {url}/projects/launch/.access.json
    {cy} {url}/projects/launch/plan.md

Each request appears below with its decision. Ctrl-C stops the demo and removes its files.
"""
