# Sourced by build-conda and build-venv, in the checkout: tells a finished environment from one that
# is half-built, outdated, damaged or moved. They set `prefix`, its folder, and `recipe`, its inputs.

# Written last. It holds the checkout's place, the recipe's checksum, and the installed paths.
stamp=$prefix/.complete
checksum=$(cat "${recipe[@]}" | cksum)

was_built_here() {
    [ "$(head -n 1 "$stamp" 2>/dev/null)" = "$PWD" ]
}

is_current() {
    was_built_here || return
    {
        read -r _ && read -r line && [ "$line" = "$checksum" ] || return
        while read -r line; do [ -e "$line" ] || return; done
    } <"$stamp"
}

write_stamp() {
    {
        printf '%s\n' "$PWD" "$checksum"
        for path in "$prefix"/{bin,lib,lib/*/site-packages}/*; do
            if [ -e "$path" ] && [[ $path != */__pycache__ ]]; then echo "$path"; fi
        done
    } >"$stamp.new"
    mv "$stamp.new" "$stamp"
}
