<?php

// The assertion that the PHP drivers share.

declare(strict_types=1);

function expect(mixed $actual, mixed $wanted): void
{
    if ($actual !== $wanted) {
        throw new RuntimeException(
            sprintf('wanted %.200s, got %.200s', var_export($wanted, true), var_export($actual, true))
        );
    }
}
