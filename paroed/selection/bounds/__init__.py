"""The stages of a solve that raise the bound."""
