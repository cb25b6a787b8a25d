"""While the store is down, work goes on and locks hold as last known."""

from tests.drive.fleet import COLOUR, ask, holding, lock, patch, run_fleet, statuses, value
from tests.support.processes import eventually


def test_an_outage(scratch):
    with run_fleet(scratch, {"dav": ("nginx-dav", {"trash": "30d"})}) as fleet:
        folder = fleet.folder("dav", dict.fromkeys(("locked", "doomed", "red", "spare"), "x"))
        ana, ben = fleet.client("ana"), fleet.client("ben", 1)
        kept, ended = lock(ana, folder / "locked"), lock(ana, folder / "doomed")
        patch(ana, folder / "red", {COLOUR: "red"})
        assert ben.put(folder / "doomed", "no").status == 423

        with fleet.outage():
            fleet.gateways[1].stop()
            fleet.gateways[1].start()
            assert ben.put(folder / "locked", "no").status == 423
            assert "activelock" in ben.propfind(folder / "locked").text
            assert ana.put(folder / "locked", "saved", holding(kept)).status == 204
            refused = (
                lock(ben, folder / "new"),
                ana.unlock(folder / "locked", kept),
                patch(ana, folder / "red", {COLOUR: "blue"}),
            )
            assert [reply.status for reply in refused] == [503] * 3
            assert statuses(ask(ana, folder / "red", COLOUR)) == {COLOUR: 503}
            assert ben.put(folder / "spare", "no", {"If-Match": '"0-0"'}).status == 412
            assert ben.put(folder / "spare", "yes", {"If-Match": "*"}).status == 204
            assert ana.move(folder / "red", folder / "moved").status == 201
            assert ana.delete(folder / "doomed", holding(ended)).status == 204
            assert folder.files() == {"locked": b"saved", "moved": b"x", "spare": b"yes"}

        eventually(lambda: value(ben, folder / "moved", COLOUR) == "red", "the properties")
        eventually(lambda: ben.put(folder / "doomed", "again").status == 201, "the lock's end")
        assert ben.put(folder / "locked", "no").status == 423
        assert [each["path"] for each in fleet.cli("trash", "list", "--json")] == [
            folder / "doomed"
        ]
