"""The equations at given beliefs: where a belief leads (Eq. 1), its best vector (Eq. 3), and its backup (Eq. 2)."""
