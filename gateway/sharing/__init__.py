"""Who may change runtime rules and visibility marks: shared by the commands, the API and the proxy."""
