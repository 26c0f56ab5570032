"""Operations on a night's scores."""
