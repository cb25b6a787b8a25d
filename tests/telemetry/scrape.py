"""Read a gateway's /metrics: `scrape(url).total("requests_total", decision="deny")`."""

from prometheus_client.parser import text_string_to_metric_families

from tests.support.client import Client


class Page:
    def __init__(self, text: str):
        self.text = text
        self.samples = [s for f in text_string_to_metric_families(text) for s in f.samples]

    def total(self, name: str, **labels) -> float:
        """The sum of the series of davgate_`name` that have these labels."""
        return sum(
            sample.value
            for sample in self.samples
            if sample.name == f"davgate_{name}" and labels.items() <= sample.labels.items()
        )


def scrape(admin_url: str) -> Page:
    reply = Client(admin_url).get("/metrics")
    assert reply.status == 200, reply
    return Page(reply.text)
