"""A fit as Altair charts. Users' names and labels only ever enter as titles and as data."""
