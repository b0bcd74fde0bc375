"""MCMRP's rules, one file for each. `reconcile` applies them in order.

A file cites where its rule comes from. "The paper" is *Towards Multi-class Based Multicast
Routing*, and "the article" is its authors' journal article on the same work.
"""
