/* The forms in which a release's interface is written down. Each fails to compile if its fact no
 * longer holds. Types are compared by what they are, so a parameter may be renamed. */
#include <stddef.h>

#define SAME_TYPE(a, b) __builtin_types_compatible_p(__typeof__(a), __typeof__(b))

/* A function, a variable or a typedef. */
#define DECLARED(name, type) _Static_assert(SAME_TYPE(name, type), #name " was " #type)

#define CONSTANT(name, type, value) \
    _Static_assert(SAME_TYPE(name, type) && (name) == (value), #name " was the " #type " " #value)

#define STRING(name, value) _Static_assert(__builtin_strcmp(name, value) == 0, #name " was " #value)

#define LAYOUT(type, size, alignment) \
    _Static_assert(sizeof(type) == size && _Alignof(type) == alignment, #type " had " #size " bytes")

/* A struct that is passed together with its size may gain fields at its end. */
#define GROWING_LAYOUT(type, size, alignment) \
    _Static_assert(sizeof(type) >= size && _Alignof(type) == alignment, #type " had " #size " bytes")

#define FIELD(record, name, position, type)                                                \
    _Static_assert(offsetof(record, name) == position && SAME_TYPE(((record *)0)->name, type), \
                   #name " in " #record " was " #type " at " #position)
