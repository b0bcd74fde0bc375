"""Models that compute an outcome without messages: fluid traffic, PIM-SM, QoSMIC and flooding."""
