"""The user's keys, of any dtype: as text, as places on a scale, and matched with a fit's."""
